"""``benchmark``."""

import torch

from torchphase.cli.instantiation import Config, check_switches, listed
from torchphase.cli.outcome import Outcome
from torchphase.cli.printing import print_table
from torchphase.errors import InputError, check_number
from torchphase.evaluation import self_check
from torchphase.inference.trainer_settings import checked_trainer
from torchphase.optim.precision import bfloat16_networks


def run(command: str, config: Config) -> Outcome:
    check_number("seconds", config["seconds"], 0.5, 600)
    check_number("sample_rate", config["sample_rate"], 8000, 192_000, whole=True)
    sizes = listed(config["batch_sizes"])
    for size in sizes:
        check_number("batch_sizes", size, 1, 4096, whole=True)
    check_switches(config, ["all_models"])
    trainer = checked_trainer(config["trainer"])
    if (kind := trainer["accelerator"]) not in ("cpu", "cuda", "gpu"):
        raise InputError(f"benchmark runs on cpu or cuda, not on {kind}")
    device = torch.device("cpu" if kind == "cpu" else "cuda")
    name = f"the CPU with {torch.get_num_threads()} threads"
    if kind != "cpu":
        name = torch.cuda.get_device_name()
    with bfloat16_networks("precision" in trainer):
        return _measured(name, device, sorted(sizes), config)


def _measured(name: str, device: torch.device, sizes: list[int], config: Config) -> Outcome:
    print(f"torch {torch.__version__} on {name}\n")
    agreement = self_check.agreement(device)
    verdicts = ["ok" if value >= self_check.AGREEMENT else "FAILED" for value in agreement.values()]
    print_table(
        {
            "model": list(agreement),
            "dB against the CPU in float64": list(agreement.values()),
            "check": verdicts,
        },
        decimals=1,
    )
    print()
    clip = config["seconds"], config["sample_rate"]
    print_table(self_check.throughput(device, sizes, *clip, config["all_models"]))
    return Outcome(int("FAILED" in verdicts))
