// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

/// A constant-product exchange between ether and a token of its own, with a fee of 0.3%.
contract Exchange {
    uint256 public etherReserve;
    uint256 public tokenReserve;
    mapping(address => uint256) public balanceOf;

    event Swap(address indexed trader, bool bought, uint256 paid, uint256 received);

    error Slippage(uint256 offered, uint256 least);

    constructor(uint256 tokens) payable {
        (etherReserve, tokenReserve) = (msg.value, tokens);
    }

    /// The tokens that `amount` of ether buys now.
    function quote(uint256 amount) public view returns (uint256) {
        return swapped(amount, etherReserve, tokenReserve);
    }

    function buy(uint256 least) external payable returns (uint256 tokens) {
        require(msg.value > 0, "send some ether");
        tokens = quote(msg.value);
        if (tokens < least) revert Slippage(tokens, least);
        etherReserve += msg.value;
        tokenReserve -= tokens;
        balanceOf[msg.sender] += tokens;
        emit Swap(msg.sender, true, msg.value, tokens);
    }

    function sell(uint256 tokens) external returns (uint256 amount) {
        amount = swapped(tokens, tokenReserve, etherReserve);
        balanceOf[msg.sender] -= tokens;
        tokenReserve += tokens;
        etherReserve -= amount;
        emit Swap(msg.sender, false, tokens, amount);
        (bool paid,) = msg.sender.call{value: amount}("");
        require(paid, "the seller refused the ether");
    }
}

/// The two halves of a sandwich.
contract Bot {
    Exchange private immutable exchange;
    address private immutable owner;

    constructor(Exchange exchange_, address owner_) payable {
        (exchange, owner) = (exchange_, owner_);
    }

    receive() external payable {}

    /// Buys the most that still lets a victim get `least` tokens for `amount`. If the victim has already
    /// traded, the price has moved too far for that, and this buys nothing.
    function open(uint256 amount, uint256 least) external {
        require(msg.sender == owner);
        (uint256 ethers, uint256 tokens) = (exchange.etherReserve(), exchange.tokenReserve());
        (uint256 low, uint256 high) = (0, address(this).balance);
        while (high - low > 1e12) {
            uint256 middle = (low + high) / 2;
            uint256 left = tokens - swapped(middle, ethers, tokens);
            if (swapped(amount, ethers + middle, left) >= least) low = middle;
            else high = middle;
        }
        if (low > 0) exchange.buy{value: low}(0);
    }

    function close() external {
        require(msg.sender == owner);
        uint256 tokens = exchange.balanceOf(address(this));
        if (tokens > 0) exchange.sell(tokens);
    }
}

/// What `amount` buys from a pool that holds `from` of its kind and `to` of the other.
function swapped(uint256 amount, uint256 from, uint256 to) pure returns (uint256) {
    return (amount * 997 * to) / (from * 1000 + amount * 997);
}
