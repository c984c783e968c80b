"""Split and conquer for penalised regression (Chen and Xie 2014): fit each block, vote, combine."""
