"""The paper's problems, experiments and tables, by section, and the numbers that it printed.

    diagram           Section 4: Figure 1
    spike_and_slab/   Section 6.1 and Appendix B: Tables 2 and 4
    factor_analysis/  Section 6.2 and Appendix B: Tables 3 and 5, Figures 2 to 5
    weight_choice     Appendix C: the runs behind Table 6, Figures 6 and 7
    replication/      Our tables against `published`

Tables 1 and 6, and Figures 6 and 7, are laid out in their notebooks.
"""
