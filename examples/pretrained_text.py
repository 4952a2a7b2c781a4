"""Survival from clinical notes, with a pretrained Hugging Face encoder. It needs `pip install transformers`.

The notes are simulated. The encoder is fine-tuned in a plain loop with a dense head; `fit_head` then gives a sparse,
calibrated model on its features. The same call follows Hugging Face's own `Trainer`.
"""

from typing import Any

import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader
from transformers import AutoModel, AutoTokenizer

import torch_tlamm as tl
from torch_tlamm import metrics

NAME = "sentence-transformers/all-MiniLM-L6-v2"
FINDINGS = (  # each with its log hazard ratio
    {"No sign of spread.": 0.0, "Lymph nodes are involved.": 0.8, "Metastases in the liver.": 1.8},
    {"Fully active.": 0.0, "Tires easily.": 0.4, "Mostly in bed.": 1.2},
    {"Lives alone.": 0.0, "Came with a friend.": 0.0, "Retired teacher.": 0.0},
)


class NoteEncoder(nn.Module):
    """The mean of a note's token embeddings."""

    def __init__(self) -> None:
        super().__init__()
        self.transformer = AutoModel.from_pretrained(NAME)

    def forward(self, input_ids: torch.Tensor, attention_mask: torch.Tensor) -> torch.Tensor:
        tokens = self.transformer(input_ids, attention_mask).last_hidden_state
        return (tokens * attention_mask[..., None]).sum(1) / attention_mask.sum(1, keepdim=True)


def simulated_notes(n: int, tokenizer: Any, rng: np.random.Generator) -> DataLoader:
    """Batches are flat dicts, as Hugging Face's collators make them, with "event" and "time" beside the inputs."""
    notes = [[str(rng.choice(list(options))) for options in FINDINGS] for _ in range(n)]
    log_hazard = np.array([sum(options[each] for options, each in zip(FINDINGS, note, strict=True)) for note in notes])
    failure = rng.exponential(np.exp(1.5 - log_hazard))
    censoring = rng.exponential(2, n)
    texts = [" ".join(rng.permutation(note)) for note in notes]
    columns = dict(tokenizer(texts, padding=True, return_tensors="pt", return_token_type_ids=False))
    columns |= {"event": failure <= censoring, "time": np.minimum(failure, censoring)}
    return DataLoader([{name: values[i] for name, values in columns.items()} for i in range(n)], 32, shuffle=True)


if __name__ == "__main__":
    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    tokenizer = AutoTokenizer.from_pretrained(NAME)
    train, validation, test = (simulated_notes(n, tokenizer, rng) for n in (320, 160, 400))
    encoder = NoteEncoder().train()
    dense = nn.Linear(encoder.transformer.config.hidden_size, 1)
    optimizer = torch.optim.AdamW([{"params": encoder.parameters(), "lr": 5e-5}, {"params": dense.parameters()}])
    for batch in train:
        optimizer.zero_grad()
        scores = dense(encoder(batch["input_ids"], batch["attention_mask"]))
        tl.CoxPartialLikelihood()(scores, batch["event"], batch["time"]).backward()
        optimizer.step()

    model = tl.fit_head(encoder, train, validation=validation, size="auto")

    new = torch.utils.data.default_collate(test.dataset)
    with torch.no_grad():
        scores = model.predict(encoder.eval()(new["input_ids"], new["attention_mask"]))
    outcome = tl.Outcome(new["event"], new["time"])
    print(f"The sparse head uses {len(model.support)} of {len(model.coef)} features. On new notes:")
    print(f"concordance {metrics.concordance_index(scores, outcome):.3f}")
    print(f"calibration slope {metrics.calibration_slope(scores, outcome):.2f}")
