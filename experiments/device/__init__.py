"""mhglm on an accelerator: run on one, or compiled for one."""
