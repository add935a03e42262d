/* config.h: the settings of rfs.conf, as the logic sees them. docs/reference/configuration.md has
 * the file.
 */
#pragma once
#include "base/env.h"

enum { SECRET_BYTES = 32 };

/* What every process of a cluster agrees on. */
struct config {
    uint64_t cluster_id;
    /* Metaservers to ask for the map. At format they are the founders, and the first five vote. */
    char **metaservers; /* "host:port", ended by NULL */
    /* The address of every metaserver's section, likewise; or NULL. A cluster is founded only when
     * none of these belongs to one. */
    char **all_metaservers;

    uint32_t partitions;   /* 1,024; fixed at format */
    uint32_t meta_copies;  /* 3 */
    uint32_t copies;       /* 3: of file data, unless a file or its directory says otherwise */
    uint64_t inline_bytes; /* 4 KiB: a file up to this size is kept beside its inode */
    uint64_t park_bytes;   /* 64 KiB: so much may travel in a commit, on its way to a slice */

    uint64_t lease_ns;          /* 1 s */
    uint64_t dead_after_ns;     /* 3 s of silence, and a server is down */
    uint64_t replace_after_ns;  /* 5 min down, and its copies are made again elsewhere */
    uint64_t reboot_wait_ns;    /* 30 s for the one copy that may not have rebooted */
    uint64_t client_timeout_ns; /* 30 s of silence, and others may take a client's locks */
    uint64_t sync_period_ns;    /* 1 s: the longest that a change stays off the disk */
    uint64_t journal_bytes;     /* 16 MiB that a metaserver journals between two checkpoints */

    uint64_t call_timeout_ns; /* 5 min, or NEVER: how long a call waits for servers */
    bool call_timeout_given;
    uint64_t client_cache_bytes; /* 256 MiB */
    uint32_t leases_max;         /* 524,288 in one metaserver's table */
    bool local_reads;  /* yes: a client reads the files of its own machine's chunkservers */
    char *client_rack; /* or NULL: that of a server on the client's machine */

    uint64_t repair_bytes_per_second; /* 0 for no limit */
    uint64_t scrub_bytes_per_second;  /* 16 MiB */
    uint64_t scrub_period_ns;         /* 14 days */
    uint64_t reserve_bytes;           /* 256 MiB that a server leaves free on each disk */
    uint64_t stray_grace_ns;          /* 7 days before a slice with no record is deleted */

    /* Signs slice tokens. Comes from the server key, so clients have zeros. */
    uint8_t token_secret[SECRET_BYTES];

    /* What a client's named key says of itself; zeros for any other. Servers go by the map. */
    struct key_terms {
        uint64_t id;
        uint64_t tree; /* the directory that it sees as the root, or 0 */
        bool read_only, squash_root;
    } key;
};

/* What sets one process apart. A client has only `host`. */
struct node_config {
    char *name;    /* "meta-1" */
    char *address; /* "host:port", as announced */
    char *host;    /* the machine's name, for placing data near its writer */
    char *rack;    /* "" for none */

    bool witness; /* a metaserver that votes and holds no partition */

    char *folder; /* a daemon's data folder, as other processes name it; or NULL */

    char *cell;              /* the metaserver whose cell a chunkserver joins, or NULL: by hash */
    char **disks;            /* a chunkserver's folders, ended by NULL; "." is its data folder */
    char **unmounted;        /* those of them that lack their filesystem, likewise; or NULL */
    uint64_t capacity_bytes; /* the most that a chunkserver uses of each disk, or 0: all */
};

/* The defaults named above, with no cluster id and no metaservers. */
struct config config_defaults(void);

/* For a client that has reached its cluster: unless told otherwise, it outwaits any outage. */
static inline void config_outwait_outages(struct config *config)
{
    if (!config->call_timeout_given)
        config->call_timeout_ns = NEVER;
}
