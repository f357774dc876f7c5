from jgibbs._cli.main import run

run()
