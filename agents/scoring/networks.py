"""The actions of torch modules: plain ones, and those of Tianshou, TorchRL and RLlib."""

import contextlib
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from agents.scoring.batches import each_array, size_of


def is_network(policy: Any) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(policy, torch.nn.Module)


def network_actions(network: Any, observations: Any, memory: Any, actions: gym.Space[Any]) -> Any:
    """The best or likeliest action for each observation, and what the network remembers."""
    import torch

    libraries = {cls.__module__.partition(".")[0] for cls in type(network).__mro__}
    with torch.no_grad(), _evaluating(network):
        if "tianshou" in libraries:
            output, memory = _ask_tianshou(network, observations, memory)
        elif "tensordict" in libraries:
            output = _ask_torchrl(network, _as_tensors(observations, network))
        elif "ray" in libraries:
            output = _ask_rllib(network, _as_tensors(observations, network))
        elif type(network).forward is torch.nn.Module.forward:
            raise TypeError(
                f"{type(network).__name__} has no forward method; pass the part of it that maps "
                "observations to actions or their scores, such as agent.actor"
            )
        else:
            output = network(_as_tensors(observations, network))
        output = output[0] if isinstance(output, tuple) else output
        output = output.mode if isinstance(output, torch.distributions.Distribution) else output
    output = output.detach().cpu().double().numpy() if torch.is_tensor(output) else output
    if not isinstance(actions, gym.spaces.Discrete) or np.shape(output)[1:] != (actions.n,):
        return output, memory
    if np.isnan(output).any():
        raise ValueError("the network's scores of the actions hold NaN")
    return actions.start + np.argmax(output, axis=1), memory


@contextlib.contextmanager
def _evaluating(network: Any) -> Iterator[None]:
    """Turn off dropout, and the updates of batch normalisation."""
    training = [module for module in network.modules() if module.training]
    for module in training:
        module.training = False
    try:
        yield
    finally:
        for module in training:
            module.training = True


def _as_tensors(observations: Any, network: Any) -> Any:
    import torch

    weights = next((p for p in network.parameters() if p.is_floating_point()), torch.zeros(0))
    looks_up = any(isinstance(module, torch.nn.Embedding) for module in network.modules())

    def convert(array: Any) -> Any:
        tensor = torch.tensor(np.asarray(array), device=weights.device)
        is_kept = tensor.dtype == torch.bool or (looks_up and not tensor.is_floating_point())
        return tensor if is_kept else tensor.to(weights.dtype)

    return each_array(convert, observations)


def _ask_tianshou(network: Any, observations: Any, memory: Any) -> tuple[Any, Any]:
    from tianshou.data import Batch

    policy = getattr(network, "policy", network)  # an Algorithm holds one
    batch: Any = Batch(obs=observations, info=Batch())
    if not hasattr(policy, "map_action"):  # a bare network, such as Net
        return policy(batch.obs, state=memory)
    result = policy(batch, state=memory)
    memory = result.get("state")
    return result.get("dist") or result.act, memory if memory is not None and len(memory) else None


def _ask_torchrl(network: Any, observations: Any) -> Any:
    from tensordict import TensorDict
    from tensordict.nn import InteractionType, set_interaction_type

    entries = observations if isinstance(observations, Mapping) else {"observation": observations}
    with set_interaction_type(InteractionType.DETERMINISTIC):
        return network(TensorDict(entries, [size_of(observations)]))["action"]


def _ask_rllib(network: Any, observations: Any) -> Any:
    if network.is_stateful():
        raise ValueError("a recurrent RLModule cannot be scored; give it a predict that has state=")
    output = network.forward_inference({"obs": observations})
    return output["actions"] if "actions" in output else output["action_dist_inputs"]
