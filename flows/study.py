"""Study files: what they may say, and where in them each thing was said."""

import codecs
import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, StrictBool, StrictInt

from etl import limits, storage
from etl.errors import InputError
from etl.options import TaxiOptions, YelpOptions
from etl.synthetic import FieldName
from flows.validation import suggest, validate
from mechanisms.world import Setting

SHIPPED = {path.stem: str(path) for path in sorted((Path(__file__).parent / "studies").glob("*.toml"))}
MAX_REPEATS = 100_000

Item = TypeVar("Item")


def _distinct(items: list[Item]) -> list[Item]:
    if repeated := [item for position, item in enumerate(items) if item in items[:position]]:
        raise ValueError(f"{repeated[0]!r} is listed twice")
    return items


Several = Annotated[
    list[Item],
    BeforeValidator(lambda value: value if isinstance(value, list) else [value]),
    AfterValidator(_distinct),
    Field(min_length=1),
]
Count = Annotated[StrictInt, Field(ge=1, le=limits.MAX_WORKERS)]
Name = Annotated[str, Field(min_length=1, max_length=200)]


class _Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Synthetic(_Section):
    kind: Literal["synthetic"]
    dims: StrictInt = Field(2, ge=1, le=limits.MAX_DIMS)
    field: FieldName = "product"


class Table(_Section):
    kind: Literal["table"]
    path: str


class Dump(_Section):
    path: Several[str] | None = None
    stand_in: Literal["demo", "paper"] | None = None  # the size of the dump that is generated if there is no path


class Taxi(Dump, TaxiOptions):
    kind: Literal["taxi"]

    @property
    def options(self) -> TaxiOptions:
        return TaxiOptions(**self.model_dump(include=set(TaxiOptions.model_fields)))


class Yelp(Dump, YelpOptions):
    kind: Literal["yelp"]

    @property
    def options(self) -> YelpOptions:
        return YelpOptions(**self.model_dump(include=set(YelpOptions.model_fields)))


Dataset = Synthetic | Table | Taxi | Yelp
_KINDS: dict[str, type[Dataset]] = {"synthetic": Synthetic, "taxi": Taxi, "yelp": Yelp, "table": Table}


class Experiment(_Section):
    name: Name
    dataset: str
    setting: Setting = "offline"
    mechanisms: Several[Name]
    budgets: Several[Annotated[float, Field(ge=0, strict=True)]]
    workers: Several[Count] | None = None
    k: Count
    alpha: float = Field(1.0, gt=0, le=100, strict=True)
    contexts: Several[str] | None = None
    bids: Literal["markup", "truthful"] = "markup"
    bid_max: float = Field(1.0, gt=0, strict=True)
    granularity: Count | None = None
    ledger: StrictBool = False
    incentives: Name | None = None  # a mechanism whose utility and payment figures go into the report


class _Outline(_Section):
    seed: StrictInt = 0
    repeats: StrictInt = Field(10, ge=1, le=MAX_REPEATS)
    datasets: dict[Name, dict[str, Any]] = Field(min_length=1)
    experiments: list[dict[str, Any]] = Field(min_length=1)


@dataclass(frozen=True)
class Places:
    """Finds the line on which a key of a TOML file was written."""

    path: str
    text: str

    def top(self, key: str | None) -> str:
        return self._place(r"\A", 0, key, "")

    def dataset(self, name: str, key: str | None) -> str:
        header = rf"""^[ \t]*\[\s*datasets\s*\.\s*["']?{re.escape(name)}["']?\s*\]"""
        return self._place(header, 0, key, f"datasets.{name}.")

    def experiment(self, position: int, key: str | None) -> str:
        return self._place(r"^[ \t]*\[\[\s*experiments\s*\]\]", position, key, "")

    def _place(self, header: str, occurrence: int, key: str | None, prefix: str) -> str:
        starts = [match.end() for match in re.finditer(header, self.text, re.MULTILINE)]
        what = f" ({prefix}{key})" if key else ""
        if occurrence >= len(starts):  # an inline table
            return f"{self.path}{what}"
        at = starts[occurrence]
        section = re.split(r"(?m)^[ \t]*\[+\s*(?:datasets|experiments)", self.text[at:], maxsplit=1)[0]
        if key and (found := re.search(rf"""(?m)^[ \t]*\[*["']?{re.escape(key)}["']?\s*[=.\]]""", section)):
            at += found.start()
        return f"{self.path}, line {self.text.count(chr(10), 0, at) + 1}{what}"


@dataclass(frozen=True)
class Study:
    """A valid study. Its paths are absolute, and it holds only the datasets that an experiment uses."""

    name: str
    folder: str
    seed: int
    repeats: int
    datasets: dict[str, Dataset]
    experiments: list[Experiment]
    places: Places

    def place(self, experiment: Experiment, key: str | None) -> str:
        return self.places.experiment(self.experiments.index(experiment), key)

    def resolved(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "seed": self.seed,
            "repeats": self.repeats,
            "datasets": {name: dataset.model_dump(mode="json") for name, dataset in self.datasets.items()},
            "experiments": [experiment.model_dump(mode="json") for experiment in self.experiments],
        }


def locate_study(study: str) -> str:
    """The name of a shipped study, or else an absolute path."""
    return study if study in SHIPPED else storage.absolute(study)


def load_study(study: str, *, dumps: Mapping[str, str | None] | None = None, repeats: int | None = None) -> Study:
    """`dumps` gives, by kind, paths that replace those in the file."""
    path = SHIPPED.get(study) or storage.absolute(study)
    places = Places(study, _read(study, path))
    try:
        outline = validate(_Outline, tomllib.loads(places.text), places.top)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{study}: not valid TOML: {error}") from None
    if repeats is not None and not 1 <= repeats <= MAX_REPEATS:
        raise InputError(f"--repeats must lie between 1 and {MAX_REPEATS:,}, not {repeats}")
    folder, given = path.rpartition("/")[0] or "/", {kind: dump for kind, dump in (dumps or {}).items() if dump}
    datasets = {name: _dataset(name, values, places, folder, given) for name, values in outline.datasets.items()}
    experiments: list[Experiment] = []
    for position, values in enumerate(outline.experiments):
        experiment = validate(Experiment, values, lambda key, position=position: places.experiment(position, key))  # type: ignore[misc]
        if experiment.dataset not in datasets:
            hint = suggest(experiment.dataset, list(datasets))
            raise InputError(f"{places.experiment(position, 'dataset')}: no dataset {experiment.dataset!r}; {hint}")
        if any(experiment.name == earlier.name for earlier in experiments):
            raise InputError(f"{places.experiment(position, 'name')}: two experiments are named {experiment.name!r}")
        experiments.append(experiment)
    used = {name: dataset for name, dataset in datasets.items() if any(e.dataset == name for e in experiments)}
    for kind in given.keys() - {dataset.kind for dataset in used.values()}:
        raise InputError(f"--{kind} was given, but {study} uses no dataset of kind {kind!r}")
    return Study(Path(path).stem, folder, outline.seed, repeats or outline.repeats, used, experiments, places)


def _read(study: str, path: str) -> str:
    try:
        with storage.reading(path) as stream:
            content = stream.read(2**24)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else "cannot be read"
        raise InputError(f"{study}: {cause.lower()}; give a .toml file or one of {', '.join(SHIPPED)}") from None
    try:
        return content.decode("utf-16" if content[:2] in (codecs.BOM_LE, codecs.BOM_BE) else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{study}, line {line}: not UTF-8 text; save the file as UTF-8") from None


def _dataset(name: str, values: dict[str, Any], places: Places, folder: str, given: dict[str, str]) -> Dataset:
    kind = str(values.get("kind", ""))
    if kind not in _KINDS:
        problem = f"unknown kind {kind!r}" if kind else "the key 'kind' is missing"
        raise InputError(f"{places.dataset(name, 'kind')}: {problem}; {suggest(kind, list(_KINDS))}")
    dataset = validate(_KINDS[kind], values, lambda key: places.dataset(name, key))
    if isinstance(dataset, Table):
        return dataset.model_copy(update={"path": storage.absolute(dataset.path, folder)})
    if isinstance(dataset, Synthetic) or (dataset.stand_in and not dataset.path and kind not in given):
        return dataset
    paths = (
        [storage.absolute(given[kind])] if kind in given else [storage.absolute(p, folder) for p in dataset.path or []]
    )
    if not paths:
        raise InputError(f"{places.dataset(name, None)}: the key 'path' is missing; add it, or pass --{kind}")
    return dataset.model_copy(update={"path": paths})
