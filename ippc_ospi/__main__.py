from ippc_ospi.cli import main

main()
