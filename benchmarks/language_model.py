"""The top value of a language model's Hessian, and the memory that it takes.

It needs `pip install transformers`, downloads the model, and for the default takes about 11 GB.
"""

from __future__ import annotations

from functools import partial

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from torch_subeig import EigResult, Operator, eigsh

from .timing import arguments, extra_memory, header, row, timed

SENTENCES = [
    "The river had risen in the night, and the lower field was under water by morning.",
    "A symmetric matrix has real eigenvalues and an orthogonal basis of eigenvectors.",
    "She missed the last train, so she walked home along the canal in the rain.",
]


def main() -> None:
    options = arguments(
        __doc__, lambda parser: parser.add_argument("--model", default="distilbert/distilgpt2")
    )
    tokenizer = AutoTokenizer.from_pretrained(options.model)
    model = AutoModelForCausalLM.from_pretrained(options.model, dtype=torch.float32)
    model = model.to(options.device).eval()
    tokens = tokenizer(" ".join(SENTENCES), return_tensors="pt").input_ids.to(options.device)
    hessian = Operator.hessian(lambda: model(tokens, labels=tokens).loss, model.parameters())
    runs: list[tuple[float, EigResult]] = []
    with torch.no_grad():
        model(tokens)  # the weights are mapped from their file, and count only once they are read
        solve = partial(eigsh, hessian, 1, which="largest", tol=1e-3)
        extra = extra_memory(lambda: runs.append(timed(solve)), options.device)
        seconds, ((value,), vector) = runs[0]
        residual = (hessian.matmul(vector) - value * vector).double().norm() / value
    header(
        "parameters", "top value", "residual", "products", "seconds", "extra bytes per parameter"
    )
    products = runs[0][1].info.products
    row(f"{hessian.n:,}", float(value), float(residual), products, seconds, extra / hessian.n)


if __name__ == "__main__":
    main()
