/* record.h: makes and checks the records that the journal keeps and the primary sends. */
#pragma once
#include "base/overlay.h"
#include "format/message.h"
#include "format/replication.pb-c.h"

/* A record in both of its forms. Declare as g_auto(record) record = {0}. */
typedef struct {
    Pb__Record *fields;
    GBytes *packed;
    struct arena memory; /* of the fields */
} record;

Pb__Record record_head(uint32_t partition, Pb__RecordKind kind, uint64_t epoch, uint64_t position);

/* From the fields of `head`, and changes (or NULL) that must outlive the record. */
void record_make(record *out, const Pb__Record *head, const struct overlay *changes);

/* Copies the bytes. Gives -EBADMSG unless they are a record that a store can apply. */
int record_unpack(record *out, struct span packed);

void record_clear(record *entry);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(record, record_clear)
