from jaxmop.cli import main

main()
