"""Record an image's restorations as events in xmpMM:History (XMP Specification, part 2), and read them back.

A packet is a file's whole block of XMP. A step is one restoration, and is stored in the packet as one event.
"""

import html
import re
from collections.abc import Sequence
from dataclasses import replace

from restore_cli.files.metadata import Metadata, Step

_EMPTY_PACKET = (
    b'<?xpacket begin="\xef\xbb\xbf" id="W5M0MpCehiHzreSzNTczkc9d"?><x:xmpmeta xmlns:x="adobe:ns:meta/">'
    b'<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"></rdf:RDF></x:xmpmeta><?xpacket end="w"?>'
)
# A new history. The two blanks take the quoted value of rdf:about, and the events.
_DESCRIPTION = (
    b'<rdf:Description rdf:about=%s xmlns:xmpMM="http://ns.adobe.com/xap/1.0/mm/">'
    b"<xmpMM:History><rdf:Seq>%s</rdf:Seq></xmpMM:History></rdf:Description>"
)
_EVENT = (
    '<rdf:li xmlns:stEvt="http://ns.adobe.com/xap/1.0/sType/ResourceEvent#" stEvt:action="filtered" '
    'stEvt:softwareAgent="{}" stEvt:parameters="{}"/>'
)
_OWN_EVENT = re.compile(rb'stEvt:softwareAgent="(restore [^"]*)" stEvt:parameters="([^"]*)"')
# The prefix was xapMM in early files. An empty history is <xmpMM:History/>, or holds only <rdf:Seq/>.
_HISTORY = re.compile(rb"<(x[am]pMM:History)\b[^>]*?(?:/>|>(?P<events>.*?)</\1\s*>)", re.DOTALL)
_ABOUT = re.compile(rb"""rdf:about\s*=\s*("[^"]*"|'[^']*')""")


def packet_of(metadata: Metadata) -> bytes | None:
    """Return the XMP to write: the input's packet with the history appended. A malformed packet is left unchanged."""
    return _with_steps(metadata.xmp or _EMPTY_PACKET, metadata.history) if metadata.history else metadata.xmp


def with_history_extracted(metadata: Metadata) -> Metadata:
    """If the XMP packet holds nothing but this program's steps, move them to `history` and drop the packet.

    Such a packet is not the user's data, so no warning is due if the output's format cannot hold XMP.
    """
    events = _OWN_EVENT.findall(metadata.xmp or b"")
    steps = tuple(Step(_unescaped(program), _unescaped(command)) for program, command in events)
    if steps and _with_steps(_EMPTY_PACKET, steps) == metadata.xmp:
        return replace(metadata, xmp=None, history=steps)
    return metadata


def _unescaped(text: bytes) -> str:
    return html.unescape(text.decode(errors="replace"))


def _with_steps(packet: bytes, steps: Sequence[Step]) -> bytes:
    """Return the packet with these steps appended to its history, which is created if it is missing or empty."""
    events = "".join(_EVENT.format(html.escape(step.program), html.escape(step.command)) for step in steps).encode()
    history = _HISTORY.search(packet)
    if history and b"<rdf:li" in (history["events"] or b""):
        end = packet.rfind(b"</rdf:Seq", *history.span("events"))
        return packet if end < 0 else packet[:end] + events + packet[end:]
    if b"</rdf:RDF" not in packet:
        return packet
    packet = _HISTORY.sub(b"", packet)
    about = _ABOUT.search(packet)  # every rdf:Description in a packet must have the same rdf:about
    end = packet.rfind(b"</rdf:RDF")
    return packet[:end] + _DESCRIPTION % (about[1] if about else b'""', events) + packet[end:]
