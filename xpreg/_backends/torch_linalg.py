"""The QR kernels' driver for PyTorch, whose own derivative of QR needs a matrix of full rank."""

from typing import Any

import torch

from .._arrays import Array
from .._kernels.qr.linalg import Driver
from .._kernels.qr.tall import qr_in_blocks, qr_tangent


class _QR(torch.autograd.Function):
    @staticmethod
    def forward(a: Array) -> tuple[Array, Array]:
        q, r = qr_in_blocks(torch.linalg.qr, a)
        return q.contiguous(), r

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(*output)
        ctx.save_for_forward(*output)

    @staticmethod
    def jvp(ctx: Any, da: Array) -> tuple[Array, Array]:
        q, r = ctx.saved_tensors
        return qr_tangent(q, r, da)

    @staticmethod
    def backward(ctx: Any, *cotangents: Array) -> Array:
        q, r = ctx.saved_tensors
        zeros = q.new_zeros((*q.shape[:-1], r.shape[-1]))
        return torch.func.vjp(lambda da: qr_tangent(q, r, da), zeros)[1](cotangents)[0]


DRIVER = Driver(qr=_QR.apply, constant=torch.Tensor.detach)
