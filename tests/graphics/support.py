"""Reading a plot as its reader would."""

import numpy as np


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def numbers_at_risk(ax):
    """Each printed row from the top, as its numbers by time."""
    rows = {}
    for text in ax.texts:
        if text.get_gid() == "at risk: number":
            count = int(text.get_text().replace(",", ""))
            rows.setdefault(-text.xyann[1], {})[text.xy[0]] = count
    return [rows[depth] for depth in sorted(rows)]


def covered_points(ax):
    """How many of a thousand points along each line lie under the legend."""
    ax.figure.canvas.draw()
    box, covered = ax.get_legend().get_window_extent(), 0
    for line in ax.lines:
        corners = line.get_transform().transform(line.get_path().vertices)
        along, known = np.linspace(0, len(corners) - 1, 1000), np.arange(len(corners))
        points = np.column_stack([np.interp(along, known, part) for part in corners.T])
        covered += box.count_contains(points)
    return covered


def is_on_the_page(artist):
    box, page = artist.get_window_extent(), artist.figure.bbox.padded(1)
    return page.contains(*box.min) and page.contains(*box.max)
