#include "base/config/config.h"

struct config config_defaults(void)
{
    return (struct config){
        .partitions = 1024,
        .meta_copies = 3,
        .copies = 3,
        .inline_bytes = 4 * KIB,
        .park_bytes = 64 * KIB,
        .lease_ns = SECONDS(1),
        .dead_after_ns = SECONDS(3),
        .replace_after_ns = SECONDS(300),
        .reboot_wait_ns = SECONDS(30),
        .client_timeout_ns = SECONDS(30),
        .sync_period_ns = SECONDS(1),
        .journal_bytes = 16 * MIB,
        .call_timeout_ns = SECONDS(300),
        .client_cache_bytes = 256 * MIB,
        .leases_max = 512 * 1024,
        .local_reads = true,
        .scrub_bytes_per_second = 16 * MIB,
        .scrub_period_ns = SECONDS(14) * 24 * 3600,
        .reserve_bytes = 256 * MIB,
        .stray_grace_ns = SECONDS(7) * 24 * 3600,
    };
}
