"""The options that several commands share."""

import click

case_argument = click.argument("case_file", metavar="CASE.toml")
set_option = click.option(
    "--set",
    "changes",
    multiple=True,
    metavar="NAME=VALUE",
    help="Change a parameter (alpha=60) or any key of the case file (simulate.t_end=10). May be repeated.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
