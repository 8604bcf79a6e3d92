"""HTML and SVG as a tree, so that whatever is given as text stays text."""

from __future__ import annotations

from xml.etree.ElementTree import Element


def element(tag: str, *children: Element | str, **attributes: str | float) -> Element:
    """An element with its content. Write ``class_`` for "class", and ``_`` for a hyphen."""
    node = Element(tag)
    for name, value in attributes.items():
        text = value if isinstance(value, str) else f"{round(value, 1):g}"
        node.set(name.rstrip("_").replace("_", "-"), text)
    for child in children:
        if isinstance(child, Element):
            node.append(child)
        elif len(node):
            node[-1].tail = (node[-1].tail or "") + child
        else:
            node.text = (node.text or "") + child
    return node
