from fewbit_rx.cli import main

main()
