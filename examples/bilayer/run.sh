#!/bin/sh
# Builds the bilayer in the folder that is given, and runs it in GROMACS for 5 ns.
set -e
mkdir -p "$1"
cp "$(dirname "$0")"/*.* "$1"
cd "$1"
python3 build.py
gmx grompp -f minimise.mdp -c start.gro -o em.tpr
gmx mdrun -deffnm em
gmx grompp -f melt.mdp -c em.gro -o melt.tpr
gmx mdrun -deffnm melt
gmx grompp -f md.mdp -c melt.gro -o md.tpr
gmx mdrun -deffnm md
