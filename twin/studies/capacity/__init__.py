"""The distribution capacity index, after Takakuwa."""
