"""caci prepare and generate."""

import inspect
from collections.abc import Callable
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from etl.options import TaxiOptions, YelpOptions
from flows.cli import console
from flows.cli.launch import Cache, Count, NoTracking, Out, Scheduler, launch, where
from flows.validation import flag, validate

if TYPE_CHECKING:
    from etl.prepare import Prepared
    from flows.runtime import Runtime

app = typer.Typer()
prepare_app = typer.Typer(help="Turn a raw dump into a worker table.", no_args_is_help=True)
app.add_typer(prepare_app, name="prepare")


def _prepare_command(kind: Literal["taxi", "yelp"], model: type[TaxiOptions | YelpOptions]) -> Callable[..., None]:
    """The command for one kind of dump, with a flag for each field of its options."""

    def command(
        paths: Annotated[list[str], typer.Argument(metavar="PATH...", help="Files, folders, globs or archives.")],
        out: Out,
        scheduler: Scheduler = None,
        processes: Count = None,
        cache: Cache = None,
        no_tracking: NoTracking = False,
        **flags: str | None,
    ) -> None:
        options = validate(model, {key: value for key, value in flags.items() if value is not None}, flag)

        from etl import prepare, storage

        place, out = where(scheduler, processes, cache), storage.absolute(out)
        paths = [storage.absolute(path) for path in paths]
        prepare.check(kind, paths, options)

        def work(runtime: "Runtime") -> "Prepared":
            from flows.pipeline import prepare_dataset

            return prepare_dataset(kind, paths, options, out, runtime)

        prepared = launch(None if no_tracking else f"caci-prepare-{kind}", out, prepare.OUTPUTS, place, work)
        console.say(_counted("Reviews" if kind == "yelp" else "Rows", prepared.quality))
        if kind == "yelp":
            console.say(_counted("Users", prepared.quality["users"]))
        contexts = ", ".join(prepared.contexts)
        console.say(
            f"Workers: {prepared.size:,} ({prepared.source} data), with contexts {contexts}, in {prepared.workers}"
        )

    *fixed, _ = inspect.signature(command).parameters.values()
    own = [
        inspect.Parameter(
            name,
            inspect.Parameter.POSITIONAL_OR_KEYWORD,
            default=None,
            annotation=Annotated[
                str | None, typer.Option(metavar="VALUE", help=_help(field.description, field.default))
            ],
        )
        for name, field in model.model_fields.items()
    ]
    command.__signature__ = inspect.Signature([*fixed[:2], *own, *fixed[2:]])  # type: ignore[attr-defined]
    command.__annotations__.update({parameter.name: parameter.annotation for parameter in own})
    del command.__annotations__["flags"]
    return command


def _help(description: str | None, default: Any) -> str:
    return f"{description}" if default is None else f"{description} Default: {default}."


def _counted(what: str, counts: dict[str, Any]) -> str:
    dropped = ", ".join(f"{count:,} {reason}" for reason, count in counts["dropped"].items() if count) or "none"
    return f"{what}: {counts['rows_read']:,} read, {counts['rows_kept']:,} kept; dropped: {dropped}"


prepare_app.command("taxi", help="Taxi GPS fixes to workers: distance and battery.")(
    _prepare_command("taxi", TaxiOptions)
)
prepare_app.command("yelp", help="Yelp users and reviews to workers: fans, friends and elite years.")(
    _prepare_command("yelp", YelpOptions)
)


class Kind(StrEnum):
    taxi = "taxi"
    yelp = "yelp"


@app.command()
def generate(
    kind: Annotated[Kind, typer.Argument(metavar="taxi|yelp")],
    out: Out,
    size: Annotated[str, typer.Option(metavar="BYTES", help="About how much to write, such as 500MB.")] = "50MB",
    seed: Annotated[int, typer.Option(min=0, max=2**63 - 1, metavar="N")] = 0,
    layout: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Taxi: per-plate (default) or single. Yelp: 2022 (default) or brief."),
    ] = None,
    processes: Count = None,
) -> None:
    """Write a seeded stand-in dump in the real layout."""
    from etl import generate as dumps
    from etl import storage

    wanted, out = dumps.parse_size(size), storage.absolute(out)
    if processes is None and wanted < 200 * 10**6:
        processes = 0  # done before a cluster would have started

    def work(runtime: "Runtime") -> None:
        runtime.stage(
            "generate", lambda on: dumps.generate(kind.value, out, wanted, seed=seed, layout=layout, processes=on)
        )

    launch(None, out, [], where(None, processes, None), work)
    console.say(f"Wrote a generated {kind.value} dump: {out}")
