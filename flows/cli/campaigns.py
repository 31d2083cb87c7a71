"""caci campaign."""

import json
import sys
from typing import Annotated

import typer

from flows.cli import console
from flows.cli.flags import Cron, Every, Port, Timezone

app = typer.Typer(help="Run a real campaign: bids in, offers out, round by round.", no_args_is_help=True)

Directory = Annotated[str, typer.Argument(metavar="DIR", help="The campaign's folder.")]
Round = Annotated[str, typer.Option("--round", metavar="ID", help="Your name for the round, such as a date.")]
File = Annotated[str | None, typer.Option(metavar="FILE", help="The CSV file to write. Default: standard output.")]


@app.command()
def init(
    directory: Directory,
    budget: Annotated[float, typer.Option(help="The most that all payments together may come to.")],
    k: Annotated[int, typer.Option(help="The hires that a round needs.")],
    contexts: Annotated[
        str, typer.Option(help="Each in [0, 1], with its range, or with its levels: battery,km=0:50:log,phone=a|b.")
    ],
    bid_max: Annotated[float, typer.Option(help="The highest bid allowed, and the highest payment.")],
    mechanism: Annotated[str, typer.Option(help="An on-line mechanism, named as in a study.")] = "adaptive",
    unit: Annotated[float, typer.Option(help="Every payment is a multiple of this.")] = 0.0001,
    seed: Annotated[int, typer.Option(help="The source of all randomness.")] = 0,
    alpha: Annotated[float, typer.Option(help="Sets the grid of a mechanism that has one.")] = 1.0,
    granularity: Annotated[int | None, typer.Option(help="Bins per context of that grid, instead of --alpha.")] = None,
) -> None:
    """Start a campaign."""
    from etl.contexts import PREFIX, parse, parts_of
    from etl.errors import InputError
    from etl.limits import MAX_DIMS
    from flows.campaign import ledger
    from mechanisms.live.run import Terms

    if len(declared := parse(contexts.split(","), "--contexts")) > MAX_DIMS:
        raise InputError(f"--contexts: {len(declared)} contexts are more than the limit of {MAX_DIMS}")
    terms = Terms(
        mechanism=mechanism,
        budget=budget,
        k=k,
        dims=len(declared),
        bid_max=bid_max,
        seed=seed,
        alpha=alpha,
        granularity=granularity,
        unit=unit,
        levels=parts_of(declared),
    )
    for warning in ledger.init(directory, terms, declared):
        console.Terminal().warn(warning)
    columns = ", ".join(["worker_id", "bid", *(PREFIX + context.name for context in declared)])
    console.say(f"Started a campaign in {directory}. Bid files need the columns {columns}.")


@app.command()
def hire(
    directory: Directory,
    bids: Annotated[str, typer.Argument(metavar="BIDS", help="worker_id, bid and a column per context.")],
    round_id: Round,
    out: File = None,
) -> None:
    """Choose among a round's bidders, charge the budget and write the offers. Repeating it charges nothing."""
    from flows.campaign import ledger

    hired = ledger.hire(directory, bids, round_id, out)
    if out is None:
        sys.stdout.buffer.write(hired.offers)
    (console.say if out else console.Terminal().note)(f"Round {round_id}: {hired}")


@app.command()
def observe(
    directory: Directory,
    rewards: Annotated[str, typer.Argument(metavar="REWARDS", help="worker_id, and reward in [0, 1].")],
    round_id: Round,
) -> None:
    """Record some or all of a round's rewards, at any later time."""
    from flows.campaign import ledger

    console.say(f"Round {round_id}: {ledger.observe(directory, rewards, round_id)}")


@app.command()
def status(directory: Directory, as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False) -> None:
    """Show the budget, the spending, the rounds, the hires and the outcomes still awaited."""
    from flows.campaign import ledger

    facts = ledger.status(directory)
    if as_json:
        print(json.dumps(facts, indent=2))
        return
    for name, value in facts.items():
        shown = ", ".join(value) if isinstance(value, list) else f"{value:.15g}" if isinstance(value, float) else value
        console.say(f"{name:<13}{'none' if shown is None else shown}")


@app.command()
def export(directory: Directory, out: File = None) -> None:
    """Write every hire, with its payment and reward, as CSV."""
    from flows.campaign import ledger

    content = ledger.export(directory, out)
    if out is None:
        sys.stdout.buffer.write(content)


@app.command("inbox")
def take_inbox(
    directory: Directory,
    inbox: Annotated[str, typer.Option(metavar="DIR", help="Where bids-ROUND.csv and rewards-ROUND.csv arrive.")],
    outbox: Annotated[str, typer.Option(metavar="DIR", help="Where offers-ROUND.csv is written.")],
    settle: Annotated[float, typer.Option(metavar="SECONDS", help="A file must be seen unchanged for this long.")] = 5,
    cron: Cron = None,
    every: Every = None,
    timezone: Timezone = "UTC",
    port: Port = 0,
) -> None:
    """Apply the inbox's files in order: once, or with --cron or --every as a scheduled Prefect flow."""
    from etl.files.storage import absolute, name
    from flows.campaign.inbox import check, process

    campaign, inbox, outbox = absolute(directory), absolute(inbox), absolute(outbox)
    if cron is None and every is None:
        done = process(campaign, inbox, outbox, settle, console.Terminal())
        console.say(f"{done['applied']} files applied, {done['set_aside']} set aside.")
        return

    from flows.runtime import serving
    from flows.runtime.schedule import parse_schedule

    def flows() -> list[serving.Served]:
        from flows.deployments import process_inbox

        parameters = {"campaign": campaign, "inbox": inbox, "outbox": outbox, "settle_seconds": settle}
        return [serving.Served(process_inbox, parameters)]

    schedule = parse_schedule(cron, every, timezone)
    check(campaign, inbox, outbox)
    serving.serve(flows, name(campaign), inbox, schedule, port, console.Terminal())
