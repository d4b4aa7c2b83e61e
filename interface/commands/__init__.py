"""The command line. Its modules import little until a command runs, so that help is quick."""


def main() -> None:
    from imprel.commands.app import app

    app(prog_name="imprel")
