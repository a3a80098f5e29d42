"""The pages that show results, and the few figures that are drawn as images."""

from torchphase.report.media import making_media
from torchphase.report.overview import spectrograms
from torchphase.report.page import Content, write_index, write_report

__all__ = ["Content", "making_media", "spectrograms", "write_index", "write_report"]
