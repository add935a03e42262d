/*
 * serial.h: are these committed transactions serializable? Each item has versions that count up
 * from 0, and a transaction that writes one has read the version before.
 */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

#define SERIAL_ITEMS 6
#define NOT_READ UINT64_MAX

struct serial_transaction {
    uint64_t began, ended;       /* ticks of one counter */
    uint64_t read[SERIAL_ITEMS]; /* the version of each item, or NOT_READ */
    bool wrote[SERIAL_ITEMS];
};

/* Is there an order of them all that agrees with what each read, and with time? */
bool serial_order_exists(const GArray *transactions);
