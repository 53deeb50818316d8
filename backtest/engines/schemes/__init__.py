"""The paper's own simulation schemes (its appendix), as options of one backward recursion."""
