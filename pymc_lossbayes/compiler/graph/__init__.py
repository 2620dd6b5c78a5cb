"""Tools that read PyTensor graphs: evaluate, rebuild, take apart by entry, compile."""
