"""Text and workbooks as people save them: the one reader under graphs, node tables and trials."""
