/*
 * invent.h: makes a protobuf message of any type from a fuzzer's input. Random bytes would hardly
 * ever name an inode or hold a token, so most fields are picked from values that the caller knows.
 */
#pragma once
#include "format/message.h"

struct inventor {
    struct span input; /* what is left of it; at its end, every choice is 0 */
    struct arena memory;
    GArray *numbers;  /* of uint64_t */
    GPtrArray *blobs; /* of GBytes */
};

void inventor_init(struct inventor *inventor, struct span input);
void inventor_clear(struct inventor *inventor);

void inventor_know_number(struct inventor *inventor, uint64_t number);
void inventor_know_blob(struct inventor *inventor, struct span blob);

uint8_t invent_byte(struct inventor *inventor);
uint64_t invent_number(struct inventor *inventor);

/* These last until inventor_clear(). */
struct span invent_blob(struct inventor *inventor);
void *invent_message(struct inventor *inventor, const ProtobufCMessageDescriptor *type);
