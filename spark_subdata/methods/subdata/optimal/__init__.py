"""The optimal subsample, after Wang, Zhu and Ma (2018), and Wang, Zhang and Wang (2021)."""
