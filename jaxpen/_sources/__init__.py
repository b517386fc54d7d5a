"""Where rows come from, and how a function is folded over them: tables, draws and disks."""
