"""What a run shows on its dashboard page, and how that reaches the scheduler."""

from dataclasses import asdict, dataclass

from distributed import Client

from cluster.workers import answering

PAGE = "backtest"


@dataclass(frozen=True)
class Chart:
    """Columns of a `Board` over its column `date`. Each mapping is from a legend's label."""

    title: str
    axis: str
    band: dict[str, tuple[str, str]]
    lines: dict[str, str]
    colours: dict[str, str]


@dataclass(frozen=True)
class Board:
    title: str
    figures: dict[str, str]
    notes: list[str]
    charts: list[Chart]
    columns: dict[str, list[float | None]]  # `date` is in milliseconds since 1970


def page_link(client: Client) -> str | None:
    """None unless the scheduler has the page."""
    if client.get_metadata([PAGE, "mounted"], False):
        return f"{client.dashboard_link.removesuffix('status')}{PAGE}"
    return None


def show(client: Client, board: Board) -> None:
    content = vars(board) | {"charts": [asdict(chart) for chart in board.charts]}
    with answering(client):
        client.set_metadata([PAGE, "board"], content)
