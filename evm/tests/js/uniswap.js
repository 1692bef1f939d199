// The published Uniswap v2 contracts, from their packages.

import { createRequire } from "node:module";
import { maxUint256, parseEther } from "viem";

function artifact(path) {
  const { abi, bytecode } = createRequire(import.meta.url)(`@uniswap/${path}.json`);
  return { abi, bytecode: `0x${bytecode}` };
}

/**
 * Deploys a token, wrapped ether, the factory and the router, and fills the pool of the first two.
 * `send` takes what viem's `deployContract` or `writeContract` does, and gives the receipt.
 */
export async function deployUniswap(owner, send) {
  const deploy = async (path, ...args) => {
    const { abi, bytecode } = artifact(path);
    return { abi, address: (await send({ abi, bytecode, args })).contractAddress };
  };
  const token = await deploy("v2-core/build/ERC20", parseEther("1000000"));
  const weth = await deploy("v2-periphery/build/WETH9");
  const factory = await deploy("v2-core/build/UniswapV2Factory", owner);
  const router = await deploy("v2-periphery/build/UniswapV2Router02", factory.address, weth.address);
  await send({ ...token, functionName: "approve", args: [router.address, maxUint256] });
  const args = [token.address, parseEther("200000"), 0n, 0n, owner, maxUint256];
  await send({ ...router, functionName: "addLiquidityETH", args, value: parseEther("100") });
  return { token, weth, factory, router };
}
