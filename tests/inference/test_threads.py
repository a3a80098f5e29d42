import threading

import pytest
import torch

from tests.support import si_sdr
from torchphase import ComplexBasis, Notes
from torchphase.data import Synthetic
from torchphase.gradients import is_truncated, truncated_gradients
from torchphase.inference.runner import Runner
from torchphase.inference.threads import side_by_side
from torchphase.io.audio import Recording
from torchphase.priors import FixedPrior


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


def test_threads_divide_the_items_and_the_cores_and_keep_the_context(two_threads):
    def work(some):
        modes = torch.get_num_threads(), torch.is_grad_enabled(), is_truncated()
        return list(range(5))[some], modes, threading.get_ident()

    with torch.no_grad(), truncated_gradients():
        items, modes, threads = zip(*side_by_side(work, 5), strict=True)
    assert items == ([0, 1], [2, 3, 4])
    assert set(modes) == {(1, False, True)}
    assert len(set(threads)) == torch.get_num_threads() == 2


def test_an_error_in_any_thread_reaches_the_caller(two_threads):
    with pytest.raises(ZeroDivisionError, match="division"):
        side_by_side(lambda some: 1 / (1 - some.start), 2)
    assert torch.get_num_threads() == 2


@pytest.mark.slow
def test_chunks_in_threads_give_the_stems_of_one_thread(two_threads):
    piece = Synthetic(1, 12, 8000)[0]
    recording, runner = Recording.of(piece.audio, 8000), Runner(ComplexBasis(), chunk=3, memory=1)
    together = runner.stems(recording, piece.notes)[1]
    torch.set_num_threads(1)
    assert si_sdr(together, runner.stems(recording, piece.notes)[1]).min() > 60


def test_a_long_recording_is_cut_into_pairs_that_fit_unless_a_users_code_would_run_in_threads():
    class Own(FixedPrior):
        pass

    recording = Recording.of(torch.zeros(1, 1).expand(2, 180 * 44100), 44100)
    notes = Notes.from_rows([(0, 180, 50 + 5 * part, str(part)) for part in range(4)])
    runner = Runner(ComplexBasis(), memory=1.25)
    assert runner.chunk_for(recording, notes) == pytest.approx(30, abs=0.01)
    assert runner.room(recording, notes) > 2 * 34 * 44100
    assert Runner(ComplexBasis(prior=Own()), memory=1.25).chunk_for(recording, notes) == 60
    assert Runner(ComplexBasis()).chunk_for(recording, notes) == 60
