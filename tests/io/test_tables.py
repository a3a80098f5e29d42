import torch

from torchphase.io.tables import write_table


def test_text_stays_text_and_numbers_stay_numbers(tmp_path):
    path = tmp_path / "a.csv"
    time = torch.tensor([-0.1, 36000.0625], dtype=torch.float64)
    write_table(path, {"=x": ["=1+1", "a,b"], "time": time, "voiced": time > 0})
    write_table(path, {"=x": ["-é"], "time": [1.0], "voiced": [True]}, append=True)
    assert path.read_text("utf-8") == (
        "'=x,time,voiced\n'=1+1,-0.1,0\n\"a,b\",36000.0625,1\n'-é,1,1\n"
    )
