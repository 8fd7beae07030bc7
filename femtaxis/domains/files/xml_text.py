"""The elements of a mesh file in XML."""

from xml.etree import ElementTree

from .source import Malformed, Source


def parsed(source: Source) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(source.text.lstrip())
    except ElementTree.ParseError as error:
        raise Malformed(f"its XML is broken ({error})") from error


def child(parent: ElementTree.Element, tag: str) -> ElementTree.Element:
    found = parent.find(tag)
    if found is None:
        raise Malformed(f"its <{parent.tag}> has no <{tag}>")
    return found
