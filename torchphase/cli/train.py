"""``train``."""

from torchphase.cli.instantiation import (
    Config,
    build,
    build_corpus,
    build_model,
    build_runner,
    check_switches,
    model_recipe,
    output_of,
)
from torchphase.cli.printing import print_table
from torchphase.data.module import CorpusModule
from torchphase.errors import check_number
from torchphase.io.results import digest
from torchphase.training.dictionary import DICTIONARY, Plan, train


def run(command: str, config: Config) -> int:
    check_switches(config, ("stems", "refit", "overwrite"))
    trainer = dict(config["trainer"])
    check_number("trainer.max_epochs", trainer["max_epochs"], 1, whole=True)
    runner = build_runner(config, build_model(config, "measure"))
    corpus, output = build_corpus(config), output_of(config)
    data = CorpusModule(corpus, **{key: config[key] for key in ("validation", "seed", "workers")})
    recipe = {key: config[key] for key in ("stems", "validation", "seed", "chunk")}
    recipe["model"] = model_recipe(config)
    recipe["data"] = {key: value for key, value in config["data"].items() if key != "root"}
    recipe["files"] = [digest(path) for path in corpus.files()]
    if config["logger"]:
        trainer["logger"] = build("logger", config["logger"])
    plan = Plan(output, config["stems"], config["refit"], config["overwrite"], recipe, config)
    learner = train(runner, data, plan, trainer)
    print_table(learner.losses(), decimals=4)
    if data.held_out:
        names = [corpus.names[index] for index in data.held_out]
        print(f"Validated on {', '.join(names) if len(names) < 6 else f'{len(names)} recordings'}")
    print(f"{len(learner.learned())} templates are in {output / DICTIONARY}")
    return 0
