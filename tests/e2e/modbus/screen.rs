//! The frame screen against the decoder that it protects.

use packgate_protocols::modbus::screen;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use tokio_modbus::Request;

proptest! {
    #![proptest_config(Config { cases: 20_000, rng_seed: RngSeed::Fixed(502), failure_persistence: None, ..Config::default() })]

    #[test]
    fn whatever_passes_the_screen_can_be_decoded(
        function in prop::sample::select(vec![1, 2, 3, 4, 5, 6, 15, 16, 22, 23, 43, 0x83]),
        data in vec(prop_oneof![3 => Just(0u8), 3 => 1..3u8, 1 => any::<u8>()], 0..14),
    ) {
        let frame = [&[0, 0, 0, 0, 0, data.len() as u8 + 2, 1, function], &data[..]].concat();
        if let Ok(pdu) = screen(&mut frame[..].into()).unwrap().unwrap().pdu {
            prop_assert!(Request::try_from(pdu).is_ok());
        }
    }
}
