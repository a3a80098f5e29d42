"""Written scores in MusicXML, MEI and kern, played out at sounding pitch."""

from xml.etree.ElementTree import Element

from torchphase.errors import InputError
from torchphase.io.containers import damaged
from torchphase.io.part_names import distinct
from torchphase.io.scores.kern import read_kern
from torchphase.io.scores.mei import read_mei
from torchphase.io.scores.musicxml import read_musicxml
from torchphase.score.notes import MAX_NOTES, Notes
from torchphase.score.written import played

KERN_BYTES_PER_NOTE = 40


def parse_score(document: Element | str, source: object, most: int = MAX_NOTES) -> Notes:
    """From the root of MusicXML or MEI, or from the text of a kern file."""
    with damaged("score"):
        if isinstance(document, str):
            if len(document) > KERN_BYTES_PER_NOTE * most:
                raise InputError(
                    f"is longer than the limit of {KERN_BYTES_PER_NOTE * most} characters"
                )
            score = read_kern(document, most)
        else:
            for element in document.iter():
                element.tag = element.tag.rpartition("}")[2]
            score = read_mei(document) if document.tag == "mei" else read_musicxml(document)
        names = enumerate((" ".join(name.split()) for name in score.parts), 1)
        score.parts = distinct(name or f"part {number}" for number, name in names)
        return played(score, source, most)
