#include "sim/check/heads.h"

#include "format/limits.h"

#define CHECKSUM_BYTES 8

static struct span envelope_of(GBytes *head)
{
    struct span all = span_of_bytes(head);
    return span_of(all.data + CHECKSUM_BYTES, all.size - CHECKSUM_BYTES);
}

struct head_start head_start_of(const struct rpc_method *method)
{
    Pb__Envelope envelope = PB__ENVELOPE__INIT;
    envelope.protocol = PROTOCOL_VERSION;
    envelope.method = method->number;
    struct head_start start = {.size = pb__envelope__get_packed_size(&envelope)};
    g_assert(start.size <= sizeof start.bytes);
    pb__envelope__pack(&envelope, start.bytes);
    return start;
}

bool head_starts_with(GBytes *head, const struct head_start *start)
{
    struct span envelope = envelope_of(head);
    return envelope.size >= start->size && memcmp(envelope.data, start->bytes, start->size) == 0;
}

void *head_request(GBytes *head, const struct rpc_method *method)
{
    autofree_message(Pb__Envelope) envelope =
        message_unpack(&pb__envelope__descriptor, envelope_of(head));
    return envelope->is_reply ? NULL
                              : message_unpack(method->request, span_of_field(envelope->body));
}
