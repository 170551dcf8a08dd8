"""The figures, tables and videos of "A Spectral-Based Method for Network-Formation PDEs".

The paper is by Pedro Aceves-Sánchez, Pierre Degond, Sara Merino-Aceituno and Claudia Wytrzens.
"""
