import pytest

from sm_excess.exceptions import InputWarning
from sm_excess.messages import warn, warning_once


def test_a_warning_that_was_held_back_points_at_the_users_line():
    with pytest.warns(InputWarning) as caught, warning_once():
        warn("Something is odd.")
    assert caught[0].filename == __file__
