"""A message as one XML element, and back."""

import base64
import dataclasses
import math
import re
from collections.abc import Callable
from typing import Any, get_args

from lxml import etree

from ippc_ospi.errors import OspiError
from ippc_ospi.non_finite import java_text
from ippc_ospi.protocol.messages import Assignment, Message

MAX_NESTING = 3  # the message, an action or a fluent, and its parts

_PREFIXES = {"observed-fluent": "fluent", "action": "action"}  # of an assignment's parts
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class ProtocolError(OspiError):
    """The other end broke the protocol, fell silent or went away."""


def tag_of(kind: type) -> str:
    return re.sub(r"(?<=.)([A-Z])", r"-\1", kind.__name__).lower()


_KINDS = {tag_of(kind): kind for kind in get_args(Message)}


def encode(message: Message) -> bytes:
    root = etree.Element(tag_of(type(message)))
    for field in dataclasses.fields(message):
        tag, value = field.name.replace("_", "-"), getattr(message, field.name)
        if tag in _PREFIXES:
            for name, arguments, text in value:
                parent = etree.SubElement(root, tag)
                for part, texts in (("name", [name]), ("arg", arguments), ("value", [text])):
                    for content in texts:
                        etree.SubElement(parent, f"{_PREFIXES[tag]}-{part}").text = content
        elif value is True:
            etree.SubElement(root, tag)
        elif value is not None and value is not False:
            text = _WRITERS.get(type(value), str)(value)
            etree.SubElement(root, tag).text = _NOT_XML.sub("\ufffd", text)
    if isinstance(message, _KINDS["turn"]) and root.find("observed-fluent") is None:
        etree.SubElement(root, "no-observed-fluents")
    root.text = ""  # <actions></actions>, which every peer reads, rather than <actions/>
    return etree.tostring(root)


def decode(element: bytes) -> Message:
    """`element` has no prologue, so it cannot declare a DTD or an entity."""
    parser = etree.XMLParser(resolve_entities=False, no_network=True, huge_tree=True)
    try:
        root = etree.fromstring(element, parser)
    except etree.XMLSyntaxError as error:
        raise ProtocolError(f"malformed XML in a message: {error}") from None
    if root.tag not in _KINDS:
        raise ProtocolError(f"unknown message <{str(root.tag)[:40]}>")
    if root.xpath("/".join("*" * MAX_NESTING)):
        raise ProtocolError(f"a <{root.tag}> message nests more than {MAX_NESTING} elements deep")
    values: dict[str, Any] = {}
    for field in dataclasses.fields(_KINDS[root.tag]):
        tag = field.name.replace("_", "-")
        if tag in _PREFIXES:
            values[field.name] = tuple(_assignment(e, _PREFIXES[tag]) for e in root.iterfind(tag))
        elif (text := root.findtext(tag)) is not None:
            kind = (get_args(field.type) or [field.type])[0]
            try:
                values[field.name] = (float if "reward" in tag else _READERS[kind])(text.strip())
            except ValueError:
                raise ProtocolError(f"<{tag}> in <{root.tag}> cannot be {text[:40]!r}") from None
        elif field.default is dataclasses.MISSING:
            raise ProtocolError(f"a <{root.tag}> message lacks <{tag}>")
    return _KINDS[root.tag](**values)


def _assignment(element: Any, prefix: str) -> Assignment:
    name = value = None
    arguments = []
    for child in element:
        text = (child.text or "").strip()
        if child.tag == f"{prefix}-name":
            name = text
        elif child.tag == f"{prefix}-value":
            value = text
        elif child.tag == f"{prefix}-arg" and text:  # pyRDDLGym sends an empty one for none
            arguments.append(text)
    if name is None or value is None:
        raise ProtocolError(f"an <{element.tag}> lacks its <{prefix}-name> or <{prefix}-value>")
    return name, tuple(arguments), value


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError
    return number


_WRITERS: dict[type, Callable[[Any], str]] = {
    bytes: lambda data: base64.b64encode(data).decode(),
    float: java_text,
}
_READERS: dict[Any, Callable[[str], Any]] = {
    str: str,
    int: int,
    float: _finite,  # a time; a reward may be any number
    bool: lambda text: True,
    bytes: lambda text: base64.b64decode("".join(text.split()), validate=True),
}
