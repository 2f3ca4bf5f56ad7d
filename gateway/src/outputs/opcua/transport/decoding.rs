//! Decodes a request with the library's types, within limits that the library does not keep.

use std::io::{self, Read};
use std::sync::{Arc, LazyLock};

use opcua::core::{Message, RequestMessage};
use opcua::types::xml::XmlStreamReader;
use opcua::types::{
    AnonymousIdentityToken, BinaryDecodable, ByteString, ByteStringBody, Context, DataChangeFilter, DecodingOptions,
    DynEncodable, ElementOperand, EncodingResult, EventFilter, LiteralOperand, MonitoringMode, MonitoringParameters,
    NamespaceMap, NodeId, ObjectId, QualifiedName, ReadEventDetails, ReadRawModifiedDetails, RequestHeader,
    SimpleAttributeOperand, StatusCode, TimestampsToReturn, TypeLoader, TypeLoaderCollection, UAString,
    UserNameIdentityToken, binary_decode_to_enc,
};

use crate::outputs::opcua::limits;
use crate::outputs::opcua::nodes::structures::{Descriptor, Product, is_encoding};

/// The library follows nested DiagnosticInfos without end, which would overflow the stack and end the process.
const STACK_ROOM: usize = 256 << 10;
/// One byte of a request can become a hundred in memory. The largest honest request has fewer fields than this.
const MOST_FIELDS: usize = 2_500_000;

/// A `ReadValueId` whose range is still text, since the library refuses a whole request for one wrong range.
#[derive(Debug, BinaryDecodable)]
pub(crate) struct NodeToRead {
    pub node_id: NodeId,
    pub attribute_id: u32,
    pub index_range: UAString,
    pub data_encoding: QualifiedName,
}

#[derive(Debug, BinaryDecodable)]
pub(crate) struct ReadRequest {
    pub request_header: RequestHeader,
    pub max_age: f64,
    pub timestamps_to_return: TimestampsToReturn,
    pub nodes_to_read: Option<Vec<NodeToRead>>,
}

#[derive(Debug, BinaryDecodable)]
pub(crate) struct ItemToCreate {
    pub item_to_monitor: NodeToRead,
    pub monitoring_mode: MonitoringMode,
    pub requested_parameters: MonitoringParameters,
}

#[derive(Debug, BinaryDecodable)]
pub(crate) struct CreateItemsRequest {
    pub request_header: RequestHeader,
    pub subscription_id: u32,
    pub timestamps_to_return: TimestampsToReturn,
    pub items_to_create: Option<Vec<ItemToCreate>>,
}

#[derive(Debug)]
pub(crate) enum Request {
    Read(Box<ReadRequest>),
    CreateItems(Box<CreateItemsRequest>),
    Other(RequestMessage),
}

impl Request {
    pub(crate) fn header(&self) -> &RequestHeader {
        match self {
            Self::Read(request) => &request.request_header,
            Self::CreateItems(request) => &request.request_header,
            Self::Other(request) => request.request_header(),
        }
    }
}

/// A request that cannot be decoded.
#[derive(Debug)]
pub(crate) struct Undecoded {
    /// 0 if not even that can be read.
    pub handle: u32,
    pub status: StatusCode,
}

/// Fails once too many fields have been read, or too much of the stack is in use.
struct Guarded<'a> {
    rest: &'a [u8],
    fields: usize,
    stack_start: usize,
    has_met_limit: bool,
}

fn stack_address() -> usize {
    let marker = 0_u8;
    std::ptr::from_ref(std::hint::black_box(&marker)).addr()
}

impl<'a> Guarded<'a> {
    fn new(rest: &'a [u8]) -> Self {
        Self { rest, fields: 0, stack_start: stack_address(), has_met_limit: false }
    }
}

impl Read for Guarded<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.fields += 1;
        self.has_met_limit |= self.fields > MOST_FIELDS || stack_address().abs_diff(self.stack_start) > STACK_ROOM;
        if self.has_met_limit { Err(io::ErrorKind::OutOfMemory.into()) } else { self.rest.read(into) }
    }
}

/// Decodes only the structures that a service of this server takes. Any other is passed over.
struct Structures;

type Decoded = EncodingResult<Box<dyn DynEncodable>>;

impl TypeLoader for Structures {
    fn load_from_xml(
        &self,
        _: &NodeId,
        _: &mut XmlStreamReader<&mut dyn Read>,
        _: &Context,
        _: &str,
    ) -> Option<Decoded> {
        None
    }

    fn load_from_binary(
        &self,
        id: &NodeId,
        stream: &mut dyn Read,
        context: &Context,
        length: Option<usize>,
    ) -> Option<Decoded> {
        let decode: fn(&mut dyn Read, &Context) -> Decoded = match id.as_object_id() {
            Ok(ObjectId::AnonymousIdentityToken_Encoding_DefaultBinary) => {
                binary_decode_to_enc::<AnonymousIdentityToken>
            }
            Ok(ObjectId::UserNameIdentityToken_Encoding_DefaultBinary) => binary_decode_to_enc::<UserNameIdentityToken>,
            Ok(ObjectId::DataChangeFilter_Encoding_DefaultBinary) => binary_decode_to_enc::<DataChangeFilter>,
            Ok(ObjectId::EventFilter_Encoding_DefaultBinary) => binary_decode_to_enc::<EventFilter>,
            Ok(ObjectId::ElementOperand_Encoding_DefaultBinary) => binary_decode_to_enc::<ElementOperand>,
            Ok(ObjectId::LiteralOperand_Encoding_DefaultBinary) => binary_decode_to_enc::<LiteralOperand>,
            Ok(ObjectId::SimpleAttributeOperand_Encoding_DefaultBinary) => {
                binary_decode_to_enc::<SimpleAttributeOperand>
            }
            Ok(ObjectId::ReadRawModifiedDetails_Encoding_DefaultBinary) => {
                binary_decode_to_enc::<ReadRawModifiedDetails>
            }
            Ok(ObjectId::ReadEventDetails_Encoding_DefaultBinary) => binary_decode_to_enc::<ReadEventDetails>,
            _ if is_encoding::<Product>(id) => binary_decode_to_enc::<Product>,
            _ if is_encoding::<Descriptor>(id) => binary_decode_to_enc::<Descriptor>,
            _ => |_, _| Ok(Box::new(ByteStringBody::new(ByteString::null(), NodeId::null()))),
        };
        let mut body = stream.take(length? as u64);
        Some(decode(&mut body, context).and_then(|decoded| {
            io::copy(&mut body, &mut io::sink())?;
            Ok(decoded)
        }))
    }
}

/// `body` is the type of a request and its fields.
pub(crate) fn decode(body: &[u8]) -> Result<Request, Undecoded> {
    static KNOWN: LazyLock<(NamespaceMap, TypeLoaderCollection)> = LazyLock::new(|| {
        let mut loaders = TypeLoaderCollection::new_empty();
        loaders.add(Arc::new(Structures));
        (NamespaceMap::new(), loaders)
    });
    let options = DecodingOptions {
        max_message_size: limits::MESSAGE,
        // So that a request with a few operations too many is told just that.
        max_array_length: 2 * limits::ARRAY_LENGTH,
        max_string_length: limits::STRING_LENGTH,
        max_byte_string_length: limits::STRING_LENGTH,
        ..DecodingOptions::default()
    };
    let context = Context::new(&KNOWN.0, &KNOWN.1, options);
    let mut stream = Guarded::new(body);
    let kind =
        NodeId::decode(&mut stream, &context).map_err(|error| Undecoded { handle: 0, status: error.status() })?;
    let fields = stream.rest;
    let decoded = match kind.as_object_id() {
        Ok(ObjectId::ReadRequest_Encoding_DefaultBinary) => {
            BinaryDecodable::decode(&mut stream, &context).map(|request| Request::Read(Box::new(request)))
        }
        Ok(ObjectId::CreateMonitoredItemsRequest_Encoding_DefaultBinary) => {
            BinaryDecodable::decode(&mut stream, &context).map(|request| Request::CreateItems(Box::new(request)))
        }
        known => {
            let kind = known.unwrap_or(ObjectId::RootFolder);
            RequestMessage::decode_by_object_id(&mut stream, kind, &context).map(Request::Other)
        }
    };
    decoded.map_err(|error| {
        let header = RequestHeader::decode(&mut Guarded::new(fields), &context);
        let status = match error.status() {
            _ if stream.has_met_limit => StatusCode::BadEncodingLimitsExceeded,
            // The library has not even begun with the fields of a request that it does not know.
            _ if stream.rest.len() == fields.len() && header.is_ok() => StatusCode::BadServiceUnsupported,
            status => status,
        };
        Undecoded { handle: header.map_or(0, |header| header.request_handle), status }
    })
}
