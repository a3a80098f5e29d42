"""Data sets for training and evaluation."""

from torchphase.data.augmentation import Augmentation
from torchphase.data.bach10 import Bach10
from torchphase.data.corpus import Corpus, Piece
from torchphase.data.folder import Folder
from torchphase.data.layout import Layout
from torchphase.data.mixed import Mixed
from torchphase.data.multitrack import Multitrack
from torchphase.data.played import Played, Rendered
from torchphase.data.published import Published
from torchphase.data.stems import Stems
from torchphase.data.synthetic import Synthetic

__all__ = [
    "Augmentation",
    "Bach10",
    "Corpus",
    "Folder",
    "Layout",
    "Mixed",
    "Multitrack",
    "Piece",
    "Played",
    "Published",
    "Rendered",
    "Stems",
    "Synthetic",
]
