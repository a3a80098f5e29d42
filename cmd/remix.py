"""``torchphase remix`` as a script, for torchrun and SLURM."""

from torchphase.cli import main

if __name__ == "__main__":
    raise SystemExit(main(command="remix"))
