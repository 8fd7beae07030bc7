"""``femtaxis models``."""

import click

from ..options import json_option, print_json, print_table


@click.command("models", short_help="List the presets, or show one.")
@click.argument("name", required=False)
@json_option
def command(name: str | None, as_json: bool) -> None:
    """List the presets, or show the equations and defaults of one."""
    from femtaxis.models.registry import PRESETS, find_preset

    presets = PRESETS if name is None else {name: find_preset(name)}
    if as_json:
        listing = {}
        for key, preset in presets.items():
            model = preset.build()
            listing[key] = {
                "summary": preset.summary,
                "source": preset.source,
                "options": preset.options,
                "equations": model.equations,
                "parameters": model.parameters,
            }
        print_json(listing)
    elif name is None:
        print_table((key, preset.summary, preset.source) for key, preset in presets.items())
        click.echo("\nFor the equations and defaults of one: femtaxis models NAME")
    else:
        preset = presets[name]
        click.echo(f"{preset.summary} ({preset.source}).\n{preset.build()}")
        if preset.options:
            click.echo("Options: " + ", ".join(f"{key} = {value!r}" for key, value in preset.options.items()))
