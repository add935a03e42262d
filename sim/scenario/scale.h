/* scale.h: what a call costs, and how evenly it loads the ring, at some number of metaservers. */
#pragma once
#include <stdint.h>

enum scale_call { SCALE_MKDIR, SCALE_CREATE, SCALE_LOOKUP, SCALE_RENAME, SCALE_CALLS };

struct scale {
    uint64_t map_bytes;
    double idle_messages; /* that a metaserver receives in a second, with one client */

    /* All without the messages of an idle cluster. */
    double messages_per_call[SCALE_CALLS];
    double later_messages_per_call[SCALE_CALLS]; /* in the background, once the calls are over */
    double busiest_over_mean[SCALE_CALLS];       /* of the messages that metaservers receive */
};

/* Each server gets the same rate of calls, whatever their number. Returns 0, or a call's error. */
int scale_play(uint32_t metaservers, uint32_t partitions, struct scale *out);
