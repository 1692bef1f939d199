//! Fair-ordering engines and the release rule of FlashOrder.
