"""Data sets for training and evaluation."""

from torchphase.data.bach10 import Bach10
from torchphase.data.corpus import Corpus, Piece
from torchphase.data.folder import Folder
from torchphase.data.synthetic import Synthetic

__all__ = ["Bach10", "Corpus", "Folder", "Piece", "Synthetic"]
