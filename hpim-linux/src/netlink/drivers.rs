//! What drivers do with XDP that the kernel does not tell, as read in their source.

/// Whether, on Linux 6.1, the driver both redirects frames and sends redirected ones once it has a
/// program. Later kernels tell this themselves.
pub fn has_xdp_redirect(driver: &str) -> bool {
    const DRIVERS: [&str; 11] = [
        "bnxt_en",
        "ena",
        "i40e",
        "ice",
        "igb",
        "igc",
        "ixgbe",
        "mlx5_core",
        "qede",
        "sfc",
        "virtio_net",
    ];
    DRIVERS.contains(&driver)
}

/// Whether the driver has an XDP queue for each channel, and takes the CPU's number for the
/// queue's. A CPU beyond the last channel then has none. Other drivers share their queues.
pub fn sends_xdp_by_cpu_number(driver: &str) -> bool {
    ["i40e", "mlx5_core", "rvu-nicpf"].contains(&driver)
}

/// Whether the driver says that it sends XDP frames even without a program, and then crashes.
pub fn must_not_send_xdp(driver: &str) -> bool {
    driver == "qede"
}

/// What to change on a NIC whose driver has XDP, and hides that in some settings.
pub fn how_to_reveal_xdp(driver: &str, nic: &str) -> Option<String> {
    match driver {
        "ena" => {
            Some(format!("ena has XDP only with half of its channels; see `ethtool -l {nic}`"))
        }
        "mlx5_core" => Some(format!("mlx5 has no XDP with LRO; try `ethtool -K {nic} lro off`")),
        _ => None,
    }
}

/// What to change on a NIC that may give XDP no header of any frame at this MTU.
pub fn how_to_reveal_headers(driver: &str, nic: &str, mtu: u32) -> Option<String> {
    const LARGEST_IN_ONE_PAGE: u32 = 3498;
    (driver == "mlx5_core" && mtu > LARGEST_IN_ONE_PAGE).then(|| {
        format!("at this MTU it may need `ethtool --set-priv-flags {nic} rx_striding_rq off`")
    })
}
