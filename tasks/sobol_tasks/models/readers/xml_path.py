"""An output at a path of an XML file."""

import re
from pathlib import Path
from xml.etree import ElementTree

from sobol_tasks.files.numbers import parse_number
from sobol_tasks.files.text import read_bytes, read_text
from sobol_tasks.models.readers.axes import AxisSource, chosen

_ENDS_IN_ATTRIBUTE = re.compile(r"(?P<elements>.*?)(?:(?:^|/)@(?P<attribute>[\w.-]+)|/text\(\))?")
_NAMESPACE = re.compile(r"\{[^}]*\}")


def read_xpath(xpath: str, match: str | None, axis: AxisSource | None, path: Path) -> object:
    root = _root(path)
    texts = chosen(_texts(root, xpath), "all" if axis else match, f"the path {xpath!r}")
    numbers = [parse_number(word) for text in texts for word in text.split() or [""]]
    if not axis:
        return numbers if len(numbers) > 1 or match == "all" else numbers[0]
    columns = [chosen(_texts(root, str(name)), "all", f"the axis {name!r}") for name in axis.names]
    if len(texts) < len(numbers):  # Each element holds a list.
        columns = [" ".join(column).split() for column in columns]
    return axis.series(columns, numbers)


def check_xpath(xpath: str) -> None:
    """Raises `ValueError` for a path that can match in no file."""
    _texts(ElementTree.Element("root"), xpath)


def _root(path: Path) -> ElementTree.Element:
    """With bare names: a solver's namespace changes with its version, and its tags do not."""
    try:
        root = ElementTree.fromstring(read_bytes(path))
    except (ElementTree.ParseError, ValueError, LookupError):
        try:  # The file may not be in the encoding that it declares.
            root = ElementTree.fromstring(read_text(path).lstrip())
        except ElementTree.ParseError as error:
            raise ValueError(f"it is no sound XML: {error}") from None
    for element in root.iter():
        element.tag = _NAMESPACE.sub("", element.tag)
        element.attrib = {_NAMESPACE.sub("", key): text for key, text in element.attrib.items()}
    return root


def _texts(root: ElementTree.Element, xpath: str) -> list[str]:
    """A path that does not start with `/` may start at the root element or below it."""
    parts = _ENDS_IN_ATTRIBUTE.fullmatch(xpath.strip())
    document = ElementTree.Element("document")
    document.append(root)
    try:
        if parts is None or xpath.count("[") != xpath.count("]"):
            raise SyntaxError
        elements, attribute = parts["elements"] or ".", parts["attribute"]
        if elements.startswith("/"):
            found = document.findall(f".{elements}")
        else:
            found = root.findall(elements) or document.findall(elements)
    except (SyntaxError, KeyError, TypeError):
        raise ValueError(
            f"{xpath!r} is no path that can be followed; write one such as "
            "\"//edge[@id='a']/@speed\", without functions or namespace prefixes"
        ) from None
    if attribute:
        return [element.attrib[attribute] for element in found if attribute in element.attrib]
    return [element.text or "" for element in found]
