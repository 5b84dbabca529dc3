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
    ["i40e", "mlx5_core", "rvu_nicpf"].contains(&driver)
}
