from sobol_flows.cli import program

program()
