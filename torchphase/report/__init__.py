"""The pages that show results, and the few figures that are drawn as images."""

from torchphase.report.overview import spectrograms
from torchphase.report.page import Content, write_index, write_report
from torchphase.report.segments import write_segments

__all__ = ["Content", "spectrograms", "write_index", "write_report", "write_segments"]
