/* Feeds a metaserver's identity file to its parser, as it is and with a right checksum. */
#include "metaserver/membership/member_file.h"

static void decode(struct span file)
{
    int error;
    g_autofree char *why = NULL;
    autofree_message(Pb__MemberRecord) record = member_file_decode(file, &error, &why);
    g_assert(record ? !error && !why : error < 0 && why);
    if (record) {
        record_begin_run(record, 1);
        g_assert(record_incarnation(record) == 1);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    decode(span_of(data, size));
    autofree_message(Pb__MemberRecord) record =
        message_unpack(&pb__member_record__descriptor, span_of(data, size));
    if (record) {
        g_autoptr(GBytes) file = member_file_encode(record);
        decode(span_of_bytes(file));
    }
    return 0;
}
