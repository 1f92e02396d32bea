"""The chance of a serious low in the next seven days."""
