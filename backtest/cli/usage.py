"""How a command's help shows its arguments."""

from typing import Any

from typer.core import TyperCommand


class PlainCommand(TyperCommand):
    """Shows an argument by its metavar alone. typer would add braces and its Python type."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = (param for param in self.params if param.param_type_name == "argument")
        return [
            "[OPTIONS]",
            *(str(each.metavar) if each.required else f"[{each.metavar}]" for each in arguments),
        ]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for param in self.get_params(ctx):
            if not (record := param.get_help_record(ctx)):
                continue
            if param.param_type_name == "argument":
                sections["Arguments"].append((str(param.metavar), record[1]))
            else:
                sections["Options"].append(record)
        for title, rows in sections.items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)
