"""The only way from advice to a valve, which leads through an operator's approval."""
